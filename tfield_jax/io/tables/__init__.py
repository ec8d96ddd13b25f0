"""Tables: their formats, and how their cells become numbers, dates, coordinates and maxima."""
