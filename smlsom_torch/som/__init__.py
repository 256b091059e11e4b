"""The steps that both methods take: start, sweep, assign, cut links, delete, EM. Private."""
