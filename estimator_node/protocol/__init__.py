"""The wire protocol. It takes values and returns values: no sockets, no clocks."""
