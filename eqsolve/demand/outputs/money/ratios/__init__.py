"""The distribution of people's own willingness to pay."""
