// Stands in for an application's own settings and sign-in. The tests fill it in.

export const session = { baseUrl: "", user: "", token: "", refresh: async () => {} };
