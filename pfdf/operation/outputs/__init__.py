"""The kinds of output. `kind` says what one must have, and `registry` lists them."""
