"""Networks, series, study files and saved results."""
