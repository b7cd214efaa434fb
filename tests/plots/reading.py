"""Finding what a plot drew."""


def drawn(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def legend(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]
