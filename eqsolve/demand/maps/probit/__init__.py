"""The multinomial probit, with each way to integrate it in a file."""
