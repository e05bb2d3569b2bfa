"""Turn a model's class into a `Rule`: plain functions and constants that any worker can compile.

`base` has the classes that users derive from, and `loading` finds a user's class by name. `rule` makes the `Rule`,
with the help of `members` and `functions`. `trial` runs it in plain Python to find mistakes, `advice` and `usage` read
its code, `digest` recognises it again, and `compiled/` makes machine code of it.

A *hook* is a method that gridfas calls, such as `event` or `rate`. A *helper* is a plain function that a hook calls.
"""
