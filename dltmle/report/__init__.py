"""Results for people: the terminal table, figures, the HTML page and the output folder."""
