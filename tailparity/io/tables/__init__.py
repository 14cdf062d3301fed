"""From text and workbooks to rows of cells, dates and numbers."""
