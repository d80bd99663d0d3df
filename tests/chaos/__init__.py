"""A history checker in Jepsen's manner: load, faults, healing, and then a check of the record."""
