"""Reading the files that agencies ship: Stata, SPSS, SAS, delimited text, Parquet and fixed width."""

from ipcsurv.files._read import read

__all__ = ["read"]
