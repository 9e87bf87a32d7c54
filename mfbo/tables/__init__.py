"""Reading tables as people, spreadsheets and solvers save them. Importing this does not import torch."""

from mfbo.tables._files import read_table

__all__ = ["read_table"]
