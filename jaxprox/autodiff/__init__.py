"""First and second derivatives of a user's function, from whichever modes it supports."""
