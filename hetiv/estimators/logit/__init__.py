"""Random-coefficient logit demand, for individual choices and for market shares."""
