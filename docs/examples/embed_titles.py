"""Adds to a catalogue the column `text`: a sentence model's vector of some of its other columns.

python embed_titles.py ITEMS.csv OUTPUT.parquet COLUMN...
"""

import sys

import numpy as np
import onnxruntime
import pandas as pd
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL, MAX_TOKENS, TEXTS_AT_ONCE = "Xenova/all-MiniLM-L6-v2", 128, 128


def embedded(texts: list[str]) -> np.ndarray:
    """The mean of each text's tokens, at a length of 1."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.enable_truncation(MAX_TOKENS)
    tokenizer.enable_padding()
    session, sums = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx")), []
    for start in range(0, len(texts), TEXTS_AT_ONCE):
        tokens = tokenizer.encode_batch(texts[start : start + TEXTS_AT_ONCE])
        ids, mask = np.array([x.ids for x in tokens]), np.array([x.attention_mask for x in tokens])
        states = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})[0]
        sums.extend((states * mask[..., None]).sum(axis=1))
    return np.float32(sums / np.linalg.norm(sums, axis=1, keepdims=True))


def main(source: str, output: str, *columns: str) -> None:
    items = pd.read_csv(source, dtype=str, keep_default_na=False)
    texts = items[list(columns)].agg(" ".join, axis=1).str.strip()
    vectors = [vector if text else None for text, vector in zip(texts, embedded(list(texts)), strict=True)]
    items.assign(text=vectors).to_parquet(output, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
