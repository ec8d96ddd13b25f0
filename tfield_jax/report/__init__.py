"""What a command reports: sections, tables and the HTML page."""
