"""Every Matplotlib picture: of a `result`, a `recording`, a `comparison` of methods, their `nmse`.

The first two are laid out by `panels`, from those in `channel`, `amplifier`, `paths` and
`impairments`, each of which draws on the axes that it is given. These modules may change.
"""
