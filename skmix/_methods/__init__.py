"""One module or package for each paper: its objective, starts and choice among maxima."""
