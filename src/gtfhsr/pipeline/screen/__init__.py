"""What each pixel and band is, decided once for the whole scene."""
