"""What keeps programs and pickles from earlier releases working."""
