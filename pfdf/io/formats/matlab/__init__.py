"""The part of MATLAB that case files use. A file is parsed whole and then evaluated, and reaches nothing but arrays."""
