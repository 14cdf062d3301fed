"""Holdings as brokers and fund houses export them."""
