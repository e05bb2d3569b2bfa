import gridfas


class Voter(gridfas.EventModel):
    """Copy a random neighbour's opinion, or now and then pick one at random."""

    noise: float = 0.0

    opinion = gridfas.Field(values=(0, 1))

    def event(self, node):
        if node.random() < self.noise:
            node.opinion = node.integer(2)
        else:
            node.opinion = node.random_neighbour().opinion

    @gridfas.observable
    def support(self, node):
        return node.opinion
