"""The built-in equation −div(D grad u) + c (u − ambient) = source."""
