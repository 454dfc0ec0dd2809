"""PSS/E RAW files of revisions 32 to 35. The optional package powerio parses the records and converts their units."""
