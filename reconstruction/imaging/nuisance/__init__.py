"""All that the counts hold besides sources, each part as flexible as the data demand."""
