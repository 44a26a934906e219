"""The layouts of files: from lines of text to rows of named cells."""
