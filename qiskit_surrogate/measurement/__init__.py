"""From surrogates to bases and shots, and from measured bits to values with error bars."""
