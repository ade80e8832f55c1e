"""Other people's methods, as they were published. `--help` reads this table, so nothing is imported here."""

_CLASSES = {
    "hysure": "hysure:Hysure",
    "sure": "sure:Sure",
    "ltmr": "ltmr:Ltmr",
    "lrta": "lrta:Lrta",
    "zsl": "zsl:Zsl",
    "stereo": "stereo:Stereo",
    "blind-stereo": "stereo:BlindStereo",
    "cstf": "cstf:Cstf",
    "fstrd": "fstrd:Fstrd",
    "cnmf": "cnmf:Cnmf",
    "gsa": "gsa:Gsa",
    "glp-hs": "glp_hs:GlpHs",
    "fuse": "fuse:Fuse",
    "sfim": "sfim:Sfim",
}
RIVALS = {name: f"{__name__}.{target}" for name, target in _CLASSES.items()}  # each name's "module:subclass of Method"
