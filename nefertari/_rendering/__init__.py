"""From an action's result to the response: privacy, links, expansion and export."""
