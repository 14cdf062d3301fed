"""Text, workbooks and Parquet as rows or columns of cells, whatever these stand for."""
