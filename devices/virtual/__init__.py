"""Virtual hardware, which sits behind the wire: cars, Motive, serial boards and cameras."""
