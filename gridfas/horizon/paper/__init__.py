"""The paper, reproduced: experiments, the claims that they test, and their figures."""
