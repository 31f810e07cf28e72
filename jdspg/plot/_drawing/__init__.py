"""Where the nodes and the labels of a drawn graph go."""
