"""Opening a table as parts, each of whole series. One that fits in memory is one part."""
