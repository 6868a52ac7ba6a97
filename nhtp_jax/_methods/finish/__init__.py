"""The finish, in which every method but the paper's ends. It works on the real f, and alone decides the status."""
