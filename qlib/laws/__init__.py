"""Laws that go into a model, and the face of the laws that come out."""
