"""The stages of `DeviceCanceller.step`. Each is a plain function from its state and its inputs to a result and the
next state. An optional part's state is None while the config turns it off."""
