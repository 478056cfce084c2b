"""Private: formulas, category coding, dropped rows and weights. Frames in, arrays out."""
