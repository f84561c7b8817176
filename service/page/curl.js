// What the page does, as a command for a POSIX shell.

const quote = (text) => (/^[\w@%+=:./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
// curl itself gives a meaning to commas, semicolons and quotes in a file name.
const named = (name) => (/^[\w.][\w./-]*$/.test(name) ? name : `"${name.replace(/["\\]/g, "\\$&")}"`);

export function curlCommand(names, [task, params], output, hasKey) {
  return [
    "curl --fail-with-body",
    ...(hasKey ? ['-H "Authorization: Bearer $KEY"'] : []),
    ...names.map((name) => `-F ${quote(`audio=@${named(name)}`)}`),
    ...(Object.keys(params).length ? [`--form-string ${quote(`params=${JSON.stringify(params)}`)}`] : []),
    `${quote(new URL(`v1/${task}`, document.baseURI).href)} -o ${quote(output)}`,
  ].join(" ");
}
