"""A search is made of stages: the protocol, its combinators, and the kinds of stage that there are."""
