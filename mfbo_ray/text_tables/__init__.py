"""Tables in text: where one begins and ends, and which cell stands under a title."""
