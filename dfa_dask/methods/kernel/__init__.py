"""The paper's kernel method, and the static model that is its special case."""
