"""Charts, care reports and tables, of a wearer's history or of a recording."""
