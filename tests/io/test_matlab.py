"""The evaluator against MATLAB's documented rules."""

import numpy as np
import pytest
from network_samples import MATPOWER

from pfdf import PfdfError
from pfdf.io.formats.matlab import interpreter, scanner
from pfdf.io.formats.matlab.functions import COLUMNS
from pfdf.io.formats.matlab.interpreter import evaluate

TABLE = "a = [1 2 3; 4 5 6];\n"


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [1 -2 + 3, 4 - 5 +6]", [[1, 1, -1, 6]]),
        ("x = [\n1 -2\n1 - 2 3\n1-2 3\n1- 2, 3,\n]", [[1, -2], [-1, 3], [-1, 3], [-1, 3]]),
        ("x = [a(1) (2) a(2, 3) -a(1)]", [[1, 2, 6, -1]]),
        ("x = [(1 -2) max(1 -2, 0)]", [[-1, 0]]),
        ("x = [-2^2, 2^-1, 2^3^2, 8/4/2, 1-2-3, 2+3*4, ~0+1]", [[-4, 0.5, 64, 1, -4, 14, 2]]),
        ("x = [1d2 .5 5. 1E-2 Inf -inf 135/sqrt(9)]", [[100, 0.5, 5, 0.01, np.inf, -np.inf, 45]]),
        ("x = 2.^[1 2] .* [3 4] ./ 2", [[3, 8]]),
        ("x = [1 2 ... 9 9\n 3 % 9\n\n 4 5 6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [\n1 2\n%{\n9 9\n  %{\n%}\n9 9\n%}\n3 4 %{\n5 6\n]", [[1, 2], [3, 4], [5, 6]]),
        ("x = 1; %{\nx = 2;\n%}", [[2]]),
        ("x = [a' a.']", [[1, 4, 1, 4], [2, 5, 2, 5], [3, 6, 3, 6]]),
        ("x = [a(end) a(end, 1) a(1, end - 1) a(3) a(a(1, end))]", [[6, 4, 2, 2, 2]]),
        ("x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("x = a(a > 2)'", [[4, 5, 3, 6]]),
        ("x = a([1 2; 3 4])", [[1, 4], [2, 5]]),
        ("b = [7; 8; 9]; x = b([1 3])", [[7], [9]]),
        ("x = [1:3, 5:-2:1, 2:1, 0:0.1:0.3]", [[1, 2, 3, 5, 3, 1, 0, 0.1, 0.2, 0.3]]),
        ("x = a; x(:, [1 3]) = x(:, [3 1])", [[3, 2, 1], [6, 5, 4]]),
        ("x = a; a(1) = 9; s.t = x; u = s; u.t(1) = 8; x = s.t", [[1, 2, 3], [4, 5, 6]]),
        ("x = a; x(x(:, 1) == 4, 2:3) = 0; x(:, 1) = [7 8]", [[7, 2, 3], [8, 0, 0]]),
        ("x = a; x(3, 4) = 1", [[1, 2, 3, 0], [4, 5, 6, 0], [0, 0, 0, 1]]),
        ("x = a; x(1, :) = []; x(:, 2) = []; x(end + 1) = 7; x(1) = []", [[6, 7]]),
        ("x = a > 9; x(2) = 5", [[0, 0, 0], [5, 0, 0]]),
        ("x = []; for k = 1:3, x = [x; k k^2]; end", [[1, 1], [2, 4], [3, 9]]),
        ("if a > 1, x = 1; elseif [], x = 2; elseif 1 || nothing, x = 3; else x = 4; end", [[3]]),
        ("x = 1; return\nx = 2", [[1]]),
        ("[m, n] = size(a); x = [m n size(a, 2) numel(a) length(a) sum(a) max(a(:))]", [[2, 3, 3, 6, 3, 5, 7, 9, 6]]),
        ("x = [round([-2.5 0.5 1.5]) find([0 1 1]) any([0 1]) all([0 1]) true + true]", [[-3, 1, 2, 2, 3, 1, 0, 2]]),
        ("c = idx_dcline; define_constants; x = [c.LOSS1 ANGMAX PF APF]", [[17, 13, 14, 21]]),
    ],
)
def test_values(code, expected):
    np.testing.assert_allclose(evaluate(TABLE + code, "f.m")["x"], np.array(expected, float), atol=1e-15, strict=True)


def test_texts_may_hold_what_looks_like_code():
    names = evaluate("""x = {'50% ];' 'it''s'; "a...b", ['c' 'd']}; x{1, 2} = x{2, 1};""", "f.m")["x"]
    assert names.tolist() == [["50% ];", "a...b"], ["a...b", "cd"]]


@pytest.mark.parametrize("function", COLUMNS)
def test_column_names_are_those_of_matpower_in_its_order(function):
    theirs = evaluate((MATPOWER / "lib" / f"{function}.m").read_text(encoding="utf-8"), function)
    assert [(name, value.item()) for name, value in theirs.items()] == list(COLUMNS[function].items())


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("a = scale_load(2, a);", '"scale_load" is neither a variable'),
        ("disp(a)", "not an assignment"),
        ("load other.mat", "not an assignment"),
        ("while 1, end", 'does not evaluate "while"'),
        ("function y = helper(x)", 'does not evaluate "function"'),
        ("a += 1;", "not an assignment"),
        ("x = 1 2", "expected the end of the statement"),
        ("x = [1 2i]", '"2i" is not a real number'),
        ("x = [1.2.3]", "is not a real number"),
        ("x = [1 \u22122]", r"u2212"),
        ("x = sqrt(-1)", "not a real number"),
        ("x = (-8)^(1/3)", "not a real number"),
        ("x = a * a'", 'does not evaluate "\\*" on matrices'),
        ("x = a + [1 2]", "sizes 2x3 and 1x2 do not agree"),
        ("x = a(3, 1)", "index 3 is past the end"),
        ("x = a(0)", "index 0 is not a whole number"),
        ("a(:, 1) = [1 2 3]", "left side is 2x1, and the right side 1x3"),
        ("a(1, 1) = []", "only whole rows or columns"),
        ("a.b = 1", "assigns only to"),
        ("x = 'open", "a quote that is not closed"),
        ("x = [1 2\n3 4\n", "never closed"),
        ("%{\nx = 1", "never closed"),
        ("if 1\nx = 1", 'has no "end"'),
        ("end", "expected the end of the file"),
        ("x = [1 2\n1 2 3\n1 2 3\n]", "this row has 2 columns, where others in its table have 3"),
        ("x = [1,5 2,5\n3,5 4,5\n]", "decimal marks"),
        ("x = " + "(" * 5000, "limit of 32 levels"),
        ("x = " + "-" * 5000 + "1", "limit of 32 levels"),
        ("if 1," * 5000, "limit of 32 levels"),
        ("s.a = 1; for k = 1:99, s.a = s; end", "limit of 32 levels"),
        ("x = zeros(1e6)", "limit of 20,000,000 numbers"),
        ("x = a(1, 1:-Inf); x = 1:Inf", "limit of 20,000,000 numbers"),
        ("x = (1:1e5)' + (1:1e5)", "limit of 20,000,000 numbers"),
        ("a(1e6, 1e6) = 1", "limit of 20,000,000 numbers"),
    ],
    ids=lambda value: value[:24],
)
def test_anything_else_is_refused_by_its_line(code, cause):
    with pytest.raises(PfdfError, match=rf"f\.m, line 2: .*{cause}"):
        evaluate(TABLE + code, "f.m")


@pytest.mark.parametrize(
    ("module", "limit", "code"),
    [
        (interpreter, "MOST_LOOP_STEPS", "for i = 1:99, for k = 1:99, end, end"),
        (interpreter, "MOST_COMPUTED", "x = 'ab';" + "x = [x x];" * 12),
        (scanner, "MOST_TOKENS", "x = [\n" + "1\n" * 2000 + "]"),
        (scanner, "MOST_TOKENS", "x = 1;" * 300),
        (scanner, "MOST_NUMBERS", "x = [\n" + "1 2 3 4\n" * 300 + "]"),
    ],
    ids=["loops", "computed", "lines", "tokens", "numbers"],
)
def test_work_is_limited(monkeypatch, module, limit, code):
    evaluate(code, "f.m")
    monkeypatch.setattr(module, limit, 1000)
    with pytest.raises(PfdfError, match="limit of 1,000"):
        evaluate(code, "f.m")
