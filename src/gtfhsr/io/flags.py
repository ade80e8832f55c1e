"""The one set of bits that say what a pixel is: in a product's masks, in the screen, and in the quality file."""

import enum


class Flag(enum.IntEnum):
    """A pixel with no bit was measured and fused in the ordinary way. Users store the bits, so they never change."""

    NO_MSI_DETAIL = 1  # the MSI has no value, or none that can be used
    HSI_GAP = 2  # the HSI has no spectrum
    CLOUD_OR_CHANGE = 4  # the two images show different things
    SATURATED = 8  # in some band
    USER_MASK = 16
    BANDS_MISSING = 32
    NO_DATA = 64  # nothing can be said of it, as in a gap too wide to fill
    BLANK = 128  # never stored: it may be dark ground or no ground, as a shadow or a pixel of zeros


STORED = tuple(flag for flag in Flag if flag != Flag.BLANK)
