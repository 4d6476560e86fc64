"""The second opinion: simulators that import no solver."""
