"""CGMES, XIIDM and UCTE files. The optional package pypowsybl parses them, and these modules read its tables."""
