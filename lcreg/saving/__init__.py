"""Private: the saved formats, their migrations, and the files."""
