"""Both steps of reading a file, as the command line takes them."""

from boostdml.files.read import read_cells
from boostdml.files.roles import Roles


def read_table(data, columns, *, roles=None, decimal=None, **options):
    raw = read_cells(data, columns, **options)
    return raw.converted(list(raw.cells), roles or Roles(), decimal)
