"""The front doors, `minimize`, `init` and `step`, and the way in that they share."""
