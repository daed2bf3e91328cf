"""Tables of data as people save them, and the choice of columns and rows from them."""
