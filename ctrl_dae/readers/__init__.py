"""Read users' logs and graphs.

log         `read_log`: opens a table, picks its columns, and turns its rows into samples
stacked     sets the fields of a long table side by side
tables      finds the table in text, a DataFrame, or a MATLAB, Excel or Parquet file
timing      chooses the time column and its unit, and places the rows on a regular grid
graph       `read_graph`, with a parser for each format
cells       tells numbers, times and missing values apart
text        unzips and decodes a file, within limits
problems    errors that carry their remedies, and the report of what was skipped or mended

Each part imports only those below it. Throughout, what a file proves is taken, what it makes likely
is taken and reported, and what it leaves open is an error that names a remedy.
"""

from .graph.read import read_graph
from .log import Log, read_log

__all__ = ["Log", "read_graph", "read_log"]
