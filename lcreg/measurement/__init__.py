"""Private: P(answers | class), with the paper's pi as its parameters. A file for each family."""
