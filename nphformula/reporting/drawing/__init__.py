"""Draw ready numbers with matplotlib, which is imported only when a figure is made."""
