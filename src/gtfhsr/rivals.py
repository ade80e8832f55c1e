"""The settings of the published methods, for `fuse(..., settings=gtfhsr.rivals.CstfSettings(seed=1))`.

All have `peak`, the value by which the data are divided, and those with a random start have `seed`.
"""

from gtfhsr.methods.rivals.cnmf import CnmfSettings
from gtfhsr.methods.rivals.cstf import CstfSettings
from gtfhsr.methods.rivals.fstrd import FstrdSettings
from gtfhsr.methods.rivals.fuse import FuseSettings
from gtfhsr.methods.rivals.glp_hs import GlpHsSettings
from gtfhsr.methods.rivals.gsa import GsaSettings
from gtfhsr.methods.rivals.hysure import HysureSettings
from gtfhsr.methods.rivals.lrta import LrtaSettings
from gtfhsr.methods.rivals.ltmr import LtmrSettings
from gtfhsr.methods.rivals.sfim import SfimSettings
from gtfhsr.methods.rivals.stereo import BlindStereoSettings, StereoSettings
from gtfhsr.methods.rivals.sure import SureSettings
from gtfhsr.methods.rivals.zsl import ZslSettings

__all__ = [
    "BlindStereoSettings",
    "CnmfSettings",
    "CstfSettings",
    "FstrdSettings",
    "FuseSettings",
    "GlpHsSettings",
    "GsaSettings",
    "HysureSettings",
    "LrtaSettings",
    "LtmrSettings",
    "SfimSettings",
    "StereoSettings",
    "SureSettings",
    "ZslSettings",
]
