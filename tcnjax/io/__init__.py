"""Files and frames to cells, tables to files, and the places where files are kept."""
