"""The one engine behind `estimate` and `Tracker`. `engine.window.analyse` is the whole method."""
