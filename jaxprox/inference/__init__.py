"""What follows a fit: `summarize`, with its standard errors and information criteria."""
